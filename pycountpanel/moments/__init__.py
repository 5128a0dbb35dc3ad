"""Private: residuals with their derivatives, and the system that multiplies them out."""
