"""The public calls. Each checks its arguments, and then runs an algorithm in a job."""
