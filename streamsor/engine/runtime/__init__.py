"""What a call runs on: threads or a cluster, a budget, scratch, a checkpoint and progress."""
