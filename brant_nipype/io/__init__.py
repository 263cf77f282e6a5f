"""Every read and write: images, tables, datasets, templates and derivatives."""
