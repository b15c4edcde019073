"""What every layer needs: errors, checked parameters, traced rates and the time grid."""
