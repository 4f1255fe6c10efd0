"""What a scanner or a PACS gets: integers, titles and DICOM."""
