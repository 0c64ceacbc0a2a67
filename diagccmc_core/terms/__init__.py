"""The diagrams of any level as algebra: vertices, their classes, and their contractions."""
