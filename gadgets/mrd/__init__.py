"""The ISMRMRD format: headers, readouts, buffering, images, files and the wire protocol."""
