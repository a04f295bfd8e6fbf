"""The long basis, which lies along the streamed side, and the short one, which lies across it."""
