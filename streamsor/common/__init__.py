"""What every layer shares: errors, type names, checks of arguments, and text for messages."""
