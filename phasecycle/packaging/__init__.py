"""From a saved server image to what a Siemens scanner installs."""
