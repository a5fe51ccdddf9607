"""Prefix-free codes for the quantizer's symbols."""
