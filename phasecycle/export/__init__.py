"""Images as files: MRD, NIfTI, VTK, pictures and the report."""
