"""The live view: one rig, measured over and over, and shown on a page in the browser."""
