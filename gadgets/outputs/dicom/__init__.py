"""DICOM: making MR images, keeping them, and sending them to a PACS."""
