// The script "run" adds the requirements, in a copy, as a new user would.
module example.com/outside

go 1.26.0
