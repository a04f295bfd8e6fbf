"""Files that a call writes for the user. Each appears whole or not at all."""
