"""From k-space to labelled images: planning, jobs and labels."""
