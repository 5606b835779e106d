"""SBML in and out. Reading needs libSBML, so nothing here is imported until it is used."""
