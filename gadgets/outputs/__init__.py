"""Images in other forms: integers, DICOM, VTK and pictures."""
