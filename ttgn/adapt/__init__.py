"""All policy: what to solve next, how wrong the answer is, and when to stop."""
