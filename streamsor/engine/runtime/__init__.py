"""What a call runs on: threads or a cluster, a memory budget, and a progress bar.

`start.py` turns `Settings` into a `Job`. The job hands each `Work` to a runner: `runner.py` for
threads, or `cluster.py` for a `distributed` cluster.
"""
