"""Problems whose only choice is when to stop. They need regressions, and no nodes in x."""
