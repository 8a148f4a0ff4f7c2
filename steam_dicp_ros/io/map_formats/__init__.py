"""The maps of other tools: reading their clouds, and writing for Nav2, Autoware and surveyors."""
