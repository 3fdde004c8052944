"""The kernel for summary statistics of many independent variants, whose iterations cost O(p)."""
