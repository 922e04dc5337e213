"""The models, a folder each, and the parts that their results share."""
