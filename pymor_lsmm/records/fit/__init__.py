"""The linear fit to time records, by the error of the simulated output. Start reading at `identification`."""
