//! Hides the home folder in a path, as its name is a person's.

use std::sync::{Arc, LazyLock};

use crate::protocol::frame::{Frame, Image};

/// The folders that hold home folders. A program's paths may be those of the machine that built it.
const PARENTS: [&str; 6] =
    ["/home/", "/Users/", "/var/home/", "/usr/home/", "\\Users\\", "/mnt/c/Users/"];

static OWN_HOME: LazyLock<Option<String>> = LazyLock::new(|| {
    let home = std::env::home_dir()?.to_str()?.trim_end_matches(['/', '\\']).to_owned();
    (!home.is_empty()).then_some(home)
});

/// The path with `~` for the home folder, if it is in one.
pub(crate) fn without_home(path: &str) -> Option<String> {
    let in_own = OWN_HOME.as_deref().and_then(|home| path.strip_prefix(home));
    let rest = in_own.filter(|rest| rest.starts_with(['/', '\\'])).or_else(|| {
        let path = path.strip_prefix(r"\\?\").unwrap_or(path);
        let path =
            path.split_once(':').filter(|(drive, _)| drive.len() == 1).map_or(path, |it| it.1);
        let from_name = PARENTS.iter().find_map(|parent| path.strip_prefix(parent))?;
        from_name.get(from_name.find(['/', '\\'])?..)
    })?;
    Some(format!("~{rest}"))
}

/// Sentry finds an image's debug files by its ids, so the folder is not needed.
pub(crate) fn hide_home_in_images(images: &mut [Arc<Image>]) {
    for image in images {
        if let Some(path) = without_home(&image.code_file) {
            Arc::make_mut(image).code_file = path;
        }
        if let Some(path) = image.debug_file.as_deref().and_then(without_home) {
            Arc::make_mut(image).debug_file = Some(path);
        }
    }
}

pub(super) fn hide_home_in_frame(frame: &mut Arc<Frame>) {
    if let Some(path) = frame.path.as_deref().and_then(without_home) {
        Arc::make_mut(frame).path = Some(path);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_files_of_an_image_lose_the_home_folder() {
        let mut images = [Arc::new(Image {
            code_file: "/home/demo/shop".to_owned(),
            code_id: None,
            debug_id: String::new(),
            debug_file: Some("/home/demo/shop.debug".to_owned()),
            address: 0,
            size: 0,
            vm_address: 0,
        })];
        hide_home_in_images(&mut images);
        assert_eq!(
            (&*images[0].code_file, images[0].debug_file.as_deref()),
            ("~/shop", Some("~/shop.debug"))
        );
    }

    #[test]
    fn the_home_folders_of_each_system_are_known() {
        for (path, expected) in [
            ("/home/demo/shop/src/main.rs", Some("~/shop/src/main.rs")),
            ("/Users/demo/.cargo/bin/shop", Some("~/.cargo/bin/shop")),
            (r"C:\Users\Demo User\shop.exe", Some(r"~\shop.exe")),
            (r"\\?\C:\Users\demo\shop.pdb", Some(r"~\shop.pdb")),
            ("/usr/lib/libc.so.6", None),
            ("src/home/page/mod.rs", None),
        ] {
            assert_eq!(without_home(path).as_deref(), expected);
        }
    }
}
