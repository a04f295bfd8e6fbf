"""The stream that algorithms see, the plan for its passes, and the tasks that make them."""
