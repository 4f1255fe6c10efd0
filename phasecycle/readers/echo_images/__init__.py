"""Echo images as DICOM or NIfTI, in place of raw data."""
