"""What a run with `start=` takes over from the one before, and that it is none the worse for it."""

import numpy as np
import pytest
from morphs import nodes

import dolfinx_grr as grr
from dolfinx_grr.registration.warm_start import recall
from dolfinx_grr.validity.reference import Reference


@pytest.fixture(scope="module")
def plate():
    return grr.examples.mesh("two_holes", 0.15)


def step(plate, amount, start=None, **arguments):
    """The map onto stretched holes, and the workspace that it leaves."""
    source = nodes(plate.mesh, plate.facets("holes"))
    arguments = {"moving": plate.facets("holes"), "source": source, "start": start} | arguments
    map = grr.register(plate.mesh, source * (1, 1 + amount), **arguments).map
    return map, recall(map, Reference.of(plate.mesh))[1]


def test_a_preconditioner_serves_for_small_steps_until_the_shape_has_moved_far(plate):
    map, spaces = step(plate, 0.1)[0], []
    for amount in np.linspace(0.1, 0.4, 16):
        map, workspace = step(plate, amount, map)
        spaces.append(workspace)
    assert all(workspace.setup is spaces[0].setup for workspace in spaces)
    assert 1 < len({id(workspace.factored) for workspace in spaces}) < len(spaces) / 2


def test_the_map_does_not_depend_on_the_preconditioner(plate):
    maps, x = [], plate.mesh.geometry.x
    # With options of the user's, none is taken over.
    for options in ({}, {"tao_ls_type": "armijo"}):
        start, before = step(plate, 0.1, step(plate, 0.1)[0])
        map, after = step(plate, 0.11, start, petsc_options=options)
        assert (after.factored is before.factored) == (not options)
        maps.append(map)
    assert np.abs(maps[0](x) - maps[1](x)).max(initial=0) < 0.02 * 0.005


def test_other_walls_get_a_setup_of_their_own(plate):
    start, before = step(plate, 0.1)
    walls = nodes(plate.mesh, plate.facets("walls"))
    assert start(walls) == pytest.approx(walls, abs=1e-13)
    map, after = step(plate, 0.3, start, sliding=plate.facets("walls"))
    assert after.setup is not before.setup
    assert np.abs(map(walls) - walls).max() > 1e-3


def test_few_workspaces_are_kept_but_that_of_a_map_in_use(plate):
    base = step(plate, 0.1)[0]
    maps = [step(plate, 0.1 + 1e-4 * k, base)[0] for k in range(5)]
    kept = [recall(map, Reference.of(plate.mesh))[1] is not None for map in (base, *maps)]
    assert kept == [True, False, False, False, True, True]
