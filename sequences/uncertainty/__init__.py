"""The uncertainty of levels, and of what follows from them, by the GUM (JCGM 100:2008)."""
