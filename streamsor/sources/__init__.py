"""The `Source` interface, and the readers that several formats share."""
