"""Every use of Lightning's private parts, and every patch on an object that is not ours."""
