"""Turns an array and a request into a result, by making a plan and carrying it out."""
