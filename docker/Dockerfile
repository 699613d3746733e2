# From the root of the repository:
#   docker build -f docker/Dockerfile -t dolfinx-grr .
#   docker run --rm -v "$PWD/output:/data/output" dolfinx-grr
FROM dolfinx/dolfinx:v0.11.0

# No extra: the image has DOLFINx, a real-valued PETSc, MPI, gmsh and a C compiler.
COPY . /opt/dolfinx_grr
RUN python3 -m pip install --no-cache-dir /opt/dolfinx_grr

# Running the demo checks the installation, and leaves its compiled forms in the image.
WORKDIR /data
RUN python3 /opt/dolfinx_grr/demos/demo_morph.py --quick && rm -r output

CMD ["python3", "/opt/dolfinx_grr/demos/demo_morph.py"]
