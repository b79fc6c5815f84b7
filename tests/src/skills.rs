//! Skill folders in a lab.

use std::fs;

use serde_json::Value;

use crate::Lab;

impl Lab {
    /// Writes `skills/NAME/SKILL.md` with these keys, and returns the folder.
    pub fn write_skill(&self, name: &str, keys: &str) -> String {
        let folder = self.path(&format!("skills/{name}"));
        fs::create_dir_all(&folder).unwrap();
        fs::write(
            format!("{folder}/SKILL.md"),
            format!("---\nname: {name}\n{keys}\n---\nDo the job.\n"),
        )
        .unwrap();
        folder
    }

    #[track_caller]
    pub fn add_skill(&self, name: &str, keys: &str, flags: &[&str]) -> Value {
        self.json(&[&["skill", "add", &self.write_skill(name, keys)], flags].concat()).remove(0)
    }

    #[track_caller]
    pub fn skill(&self, name: &str) -> Value {
        self.json(&["skill", "show", name]).remove(0)
    }
}
