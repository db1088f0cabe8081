"""From a stack of planes to its result: the input, the stages of each task, and their loop."""
