"""Reducing an Abaqus input file to a plain deck, which meshio can read."""

import re
from dataclasses import dataclass

# Cards that make or place nodes or elements in ways that are not followed here.
_GENERATING = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_STRUCTURE = ("HEADING", "PREPRINT", "PART", "END PART", "ASSEMBLY", "END ASSEMBLY", "INSTANCE", "END INSTANCE")
# The families of element types, each with the type that meshio knows for each number of nodes.
_FAMILIES = (
    (
        r"(?:[A-Z]*C3D|SC|COH3D)(\d+)[A-Z]*",
        {4: "C3D4", 5: "C3D6", 6: "C3D6", 8: "C3D8", 10: "C3D10", 15: "C3D15", 20: "C3D20"},
    ),
    (
        r"(?:CPS|CPEG?|[A-Z]*CG?AX|[A-Z]*C2D|COH2D|D?S|STRI|M3D|R3D|SFM3D)(\d)(?:5|[A-Z]\w*)?",
        {3: "CPS3", 4: "CPS4", 6: "CPE6", 8: "S8R", 9: "S9R5"},
    ),
    (r"(?:T[23]D|R2D)(\d)[A-Z]*", {2: "T3D2", 3: "T3D3"}),
)

# A set's kind ("NSET" or "ELSET"), whether it belongs to the assembly, and its name in capitals.
type _SetKey = tuple[str, bool, str]


@dataclass(frozen=True)
class _Card:
    """A keyword line in capitals, its parameters, and the rows under it without comments."""

    keyword: str
    parameters: dict[str, str]
    rows: list[list[str]]
    span: slice


class Deck:
    """The mesh and the sets of an input file with one part, or none.

    Attributes:
        node_spans: Where the rows of the nodes stand in the text.
        pyramids: For each card of elements, whether they are pyramids. meshio gets those as prisms.
        element_sets: For each name, that of the set in the plain deck.
        node_sets: Likewise.
        surfaces: For each name, the set of the elements whose face 1, 2, ... belongs to it.
        other_keywords: The cards that are about something else.
        notes: What the user should know.
    """

    def __init__(self, text: str) -> None:
        self.node_spans, self.pyramids, self.notes = list[slice](), list[bool](), list[str]()
        self.surfaces, self.other_keywords = dict[str, dict[int, str]](), dict[str, None]()
        self._nodes, self._elements = list[list[str]](), list[str]()
        self._sets, self._shown = dict[_SetKey, list[str]](), dict[_SetKey, str]()
        cards = _cards(text)
        self._has_part = any(card.keyword == "PART" for card in cards)
        self._in_assembly, self._faces = False, dict[str, list[str]]()
        if sum(card.keyword == "INSTANCE" for card in cards) > 1:
            raise ValueError("it assembles several instances: export the part alone, or a file without parts")
        for card in cards:
            self._add(card)
        labels = [row[0] for row in self._nodes]
        if not labels:
            raise ValueError("it has no *NODE card of its own: if it includes its mesh, give the file that holds it")
        if len(set(labels)) < len(labels):
            raise ValueError("two of its nodes have the same number: if it has several parts, export one alone")
        self.element_sets, self.node_sets = (self._named(kind) for kind in ("ELSET", "NSET"))

    def plain(self) -> str:
        """One card of nodes, the elements, and each set once, as a list of numbers."""
        known, lines = {row[0] for row in self._nodes}, ["*NODE"]
        lines += [",".join(field or "0" for field in [*row, "", "", ""][:4]) for row in self._nodes]
        lines += self._elements
        for i, ((kind, _, _), labels) in enumerate(self._sets.items()):
            lines += [f"*{kind}, {kind}=SET{i}", ",".join(n for n in labels if kind == "ELSET" or n in known)]
        for key, labels in self._faces.items():
            lines += [f"*ELSET, ELSET={key}", ",".join(labels)]
        return "\n".join(lines) + "\n"

    def _add(self, card: _Card) -> None:
        keyword, given = card.keyword, card.parameters
        # Beside its instance, an assembly may have reference points and connectors, with numbers of their own.
        foreign = self._in_assembly and self._has_part
        is_global = given.get("SYSTEM", "R").upper() == "R" and "INPUT" not in given
        if (keyword in _GENERATING and card.rows) or (keyword in ("NODE", "ELEMENT") and not is_global):
            raise ValueError(f"its *{keyword} card does not list plain nodes or elements: export a flat file")
        if keyword == "NODE" and not foreign:
            self.node_spans.append(card.span)
            self._nodes += [[_label(row[0]), *(re.sub("[dD]", "e", x) for x in row[1:4])] for row in card.rows]
            self._extend("NSET", given, [_label(row[0]) for row in card.rows])
        elif keyword == "ELEMENT" and not foreign:
            self._add_elements(card)
        elif keyword in ("NSET", "ELSET"):
            self._extend(keyword, given, self._members(card, "INSTANCE" in given or not foreign))
        elif keyword == "SURFACE" and given.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            for member, face, *_ in (row for row in card.rows if len(row) > 1 and re.fullmatch(r"[Ss][1-9]", row[1])):
                key = self.surfaces.setdefault(given.get("NAME", ""), {}).setdefault(
                    int(face[1]), f"F{len(self._faces)}"
                )
                self._faces.setdefault(key, []).extend(self._resolve("ELSET", member))
        elif keyword == "SURFACE" and given["TYPE"].upper() == "NODE":
            labels = [label for row in card.rows for label in self._resolve("NSET", row[0])]
            self._extend("NSET", {"NSET": given.get("NAME", "")}, labels)
        elif keyword not in _STRUCTURE:
            self.other_keywords[keyword] = None
        if keyword == "INSTANCE" and card.rows:
            self.notes.append("the instance is moved or turned in its assembly: the coordinates are those of its part")
        if keyword == "INCLUDE":
            self.notes.append(f"the included file {given.get('INPUT')} was not read")
        if keyword in ("ASSEMBLY", "INSTANCE", "END INSTANCE"):
            self._in_assembly = keyword != "INSTANCE"

    def _add_elements(self, card: _Card) -> None:
        name, numbers = card.parameters.get("TYPE", "").upper(), [n for row in card.rows for n in row if n]
        for pattern, known in _FAMILIES:
            if (match := re.fullmatch(pattern, name)) and (size := int(match[1])) in known:
                if len(numbers) % (size + 1):
                    raise ValueError(f"it is cut off or damaged: a {name} element does not have {size} nodes")
                rows = [numbers[i : i + size + 1] for i in range(0, len(numbers), size + 1)]
                self._extend("ELSET", card.parameters, [_label(row[0]) for row in rows])
                if rows:
                    self.pyramids.append(size == 5)
                    self._elements += [
                        f"*ELEMENT, TYPE={known[size]}",
                        *(",".join(r + r[-1:] * (size == 5)) for r in rows),
                    ]
                return
        if not re.match(r"B[23]|PIPE|MASS|ROTARYI|SPRING|DASHPOT|CONN|GAP|DCOUP", name):
            raise ValueError(f"it has elements of type {name!r}, which are not supported")
        self.other_keywords[f"ELEMENT, TYPE={name}"] = None
        self._extend("ELSET", card.parameters, [])

    def _members(self, card: _Card, numbers_count: bool) -> list[str]:
        if "GENERATE" in card.parameters:
            ranges = [[int(_label(field)) for field in [*filter(None, row), "1"][:3]] for row in card.rows]
            if any(last - first > 10**8 or step < 1 for first, last, step in ranges):
                raise ValueError(f"a *{card.keyword} card generates a range that is damaged")
            return [str(n) for first, last, step in ranges if numbers_count for n in range(first, last + 1, step)]
        words = [word for row in card.rows for word in row if word and (numbers_count or not word.isdecimal())]
        return [label for word in words for label in self._resolve(card.keyword, word)]

    def _resolve(self, kind: str, word: str) -> list[str]:
        """The numbers for which a word stands: a number or a set, perhaps after the name of the instance."""
        instance, _, name = word.upper().rpartition(".")
        if name.isdecimal():
            return [_label(name)]
        keys = [(kind, self._in_assembly, word.upper()), (kind, False, name if instance else word.upper())]
        return next((self._sets[key] for key in keys if key in self._sets), [])

    def _extend(self, kind: str, given: dict[str, str], labels: list[str]) -> None:
        if name := given.get(kind):
            self._sets.setdefault(key := (kind, self._in_assembly, name.upper()), []).extend(labels)
            if "INTERNAL" not in given:
                self._shown.setdefault(key, name)

    def _named(self, kind: str) -> dict[str, str]:
        """If the part and the assembly use one name, the part's set gets a prefix."""
        return {
            ("part." if not key[1] and (kind, True, key[2]) in self._shown else "") + self._shown[key]: f"SET{i}"
            for i, key in enumerate(self._sets)
            if key[0] == kind and key in self._shown
        }


def _label(word: str) -> str:
    if not re.fullmatch("[0-9]+", word):
        raise ValueError(f"it is cut off or damaged: {word[:30]!r} is not the number of a node or an element")
    return str(int(word))


def _cards(text: str) -> list[_Card]:
    # A keyword line that ends in a comma goes on if the next line sets a parameter.
    heads, cards = list(re.finditer(r"(?m)^[ \t]*\*(?!\*)(.*(?:(?<=,)\n[ \w]+=.*)*)", text)), []
    for head, stop in zip(heads, [*(head.start() for head in heads[1:]), len(text)], strict=False):
        keyword, *settings = head[1].split(",")
        pairs = (setting.partition("=") for setting in settings)
        lines = [line for line in text[head.end() : stop].split("\n") if line.strip()[:2] not in ("", "**")]
        cards.append(
            _Card(
                " ".join(keyword.upper().split()),
                {name.strip().upper(): value.strip().strip('"') for name, _, value in pairs},
                [[field.strip().strip('"') for field in line.split(",")] for line in lines],
                slice(head.end(), stop),
            )
        )
    return cards
