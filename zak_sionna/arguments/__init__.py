"""Checking, casting and storing arguments."""
