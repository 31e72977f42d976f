"""Blind deblurring: finds the blur of a photo from the photo alone. docs/blind-deblurring.md describes the method.

Data flows one way: evidence → estimators → scoring → selection → plans, whose results fusion blends.
"""
