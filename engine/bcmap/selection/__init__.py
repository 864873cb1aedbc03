"""Which variants of a store the options and files of sets mean."""
