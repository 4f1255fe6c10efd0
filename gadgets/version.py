VERSION = "0.5.0"  # raise it for each release: a scanner does not install a version that it has had
