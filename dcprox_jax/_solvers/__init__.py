"""Methods. Each is a start and a step, run by a shared loop."""
