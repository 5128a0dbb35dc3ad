"""Everyday specifications on public panels."""
