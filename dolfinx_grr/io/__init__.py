"""Files: meshes, shapes and archives."""
