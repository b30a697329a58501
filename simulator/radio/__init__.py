"""The radio between the craft, from the link budget to what a receiver reports."""
