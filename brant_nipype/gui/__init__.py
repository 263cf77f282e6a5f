"""The graphical interface: forms in a browser, generated from the catalog."""
