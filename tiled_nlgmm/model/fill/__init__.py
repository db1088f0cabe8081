"""The filling of holes, one level of a pyramid at a time."""
