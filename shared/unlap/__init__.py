"""unlap"""
