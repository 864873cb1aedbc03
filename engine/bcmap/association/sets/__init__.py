"""Tests of sets. A batch's variants are read once, and each test then takes many sets at a time."""
