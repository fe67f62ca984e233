//! What RADIUS servers do in the field.
