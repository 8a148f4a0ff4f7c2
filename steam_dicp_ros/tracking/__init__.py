"""What happens to a scan: start, track, judge, recover."""
