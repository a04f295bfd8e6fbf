"""One file or folder for each format. Each turns a file or an object into a `Source`."""
