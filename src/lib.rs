pub mod reader;
pub mod record;
pub mod signing;
pub mod text;
pub mod trust;
