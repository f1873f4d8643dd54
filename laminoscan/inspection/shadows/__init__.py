"""Sizes from a defect's shadows in the views, which no smear in depth reaches."""
