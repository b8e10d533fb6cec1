//! Damaged files: never served as counts, always named, and no worse than they have to be.

use super::*;
use crate::storage::Disk;
use crate::testing::scale;

/// Opens a spoiled disk, checks that each sketch is right or reported, and returns those reported.
fn reported(disk: &SimulatedDisk, expected: &Contents, context: &str) -> Vec<String> {
    let (checked, _) = offline::check(disk).unwrap();
    let engine = open(disk).unwrap();
    let (found, damaged) = served(&engine);
    for (sketch, whole) in expected {
        assert!(
            found.get(sketch) == Some(whole) || damaged.contains(sketch),
            "{context}: {sketch} is wrong or gone"
        );
    }
    assert!(found.keys().all(|sketch| expected.contains_key(sketch)), "{context}: a deleted sketch is back");
    assert_eq!(checked.damaged.len(), damaged.len(), "{context}");

    // The report outlasts restarts and checkpoints.
    assert_eq!(served(&open(&disk.after_power_cut(0)).unwrap()).1, damaged, "{context}");
    engine.checkpoint().unwrap();
    assert_eq!(served(&open(&disk.after_power_cut(0)).unwrap()).1, damaged, "{context}");
    damaged
}

#[tokio::test]
async fn one_flipped_bit_anywhere_costs_one_sketch_at_most() {
    let stride = if scale() > 1 { 1 } else { 11 };
    for (offset, kind) in kinds().enumerate() {
        let (whole, expected, mut losses) = (disk_after(&script(kind)).await, model(&script(kind)), 0);
        for (path, len) in whole.files().into_iter().filter(|(path, _)| path != "FORMAT") {
            let len = if path.starts_with("log/") { log_file(&whole).1 + 50 } else { len };
            for at in (offset..len).step_by(stride) {
                let (disk, context) = (whole.after_kill(), format!("{path} at {at}"));
                disk.spoil(&path, |bytes| bytes[at] ^= 1 << (at % 8));
                let damaged = reported(&disk, &expected, &context);
                assert!(
                    damaged.len() <= usize::from(!path.starts_with("manifest")),
                    "{context}: {damaged:?}"
                );
                losses += damaged.len();
            }
        }
        assert!(losses > 100);
    }
}

#[tokio::test]
async fn lost_stretches_and_lost_files_are_never_served_as_counts() {
    for kind in kinds() {
        let mut steps = script(kind);
        // Loss up to the very end of the log cannot be told from a torn write, so something must follow it.
        steps.extend([create("last", small(kind)), Step::Insert("last", 1), Step::Insert("last", 2)]);
        let spared = log_file(&disk_after(&steps[..steps.len() - 3]).await).1;
        steps.splice(1..1, [create("d", small(kind))]);
        let (whole, expected) = (disk_after(&steps).await, model(&steps));
        for (path, len) in whole.files().into_iter().filter(|(path, _)| path != "FORMAT") {
            let len = if path.starts_with("log/") { spared } else { len };
            for at in (0..len).step_by(197) {
                let disk = whole.after_kill();
                disk.spoil(&path, |bytes| bytes[at..len.min(at + 2048)].fill(0));
                reported(&disk, &expected, &format!("{path} from {at}"));
            }
            let disk = whole.after_kill();
            disk.remove(&path).unwrap();
            disk.sync_dir(path.rsplit_once('/').unwrap_or_default().0).unwrap();
            if path.starts_with("log/") {
                assert!(matches!(open(&disk), Err(OpenError::MissingLog(missing)) if missing == path));
            } else {
                reported(&disk, &expected, &format!("without {path}"));
            }
        }
    }
}

#[tokio::test]
async fn a_torn_end_is_cut_off_quietly_wherever_it_is_torn() {
    let steps = script(Kind::Compact);
    let (before, whole) = (disk_after(&steps[..steps.len() - 1]).await, disk_after(&steps).await);
    let (path, len) = log_file(&whole);
    for (end, garbage) in (log_file(&before).1..len).step_by(5).flat_map(|end| [(end, 0), (end, 700)]) {
        let disk = whole.after_kill();
        disk.spoil(&path, |bytes| drop(bytes.splice(end.., (0..garbage).map(|byte| byte as u8))));
        assert_eq!(offline::check(&disk).unwrap().1, [""; 0]);
        let engine = open(&disk).unwrap();
        let done = if contents(&engine) == model(&steps) { steps.len() } else { steps.len() - 1 };
        run_all(&engine, &steps[done..]).await;
        assert!(contents(&open(&disk.after_kill()).unwrap()) == model(&steps), "torn at {end}");
    }
}

#[tokio::test]
async fn a_damaged_sketch_refuses_calls_until_it_is_replaced_or_salvaged() {
    let settings = small(Kind::Compact);
    let steps = [create("a", settings), Step::Insert("a", 1), Step::Insert("a", 2), Step::Insert("a", 3)];
    let (whole, second_insert) = (disk_after(&steps).await, log_file(&disk_after(&steps[..2]).await).1);
    whole.spoil(&log_file(&whole).0, |bytes| bytes[second_insert + 60] ^= 1);

    let engine = open(&whole.after_kill()).unwrap();
    for step in [Step::Insert("a", 4), Step::Merge("b", "a"), Step::SetTtl("a", None), create("a", settings)]
    {
        assert!(
            matches!(step.run(&engine, 0).await, Err(Error::DataLoss { name: found, .. }) if found == name("a")),
            "{step:?}"
        );
    }
    for remedy in [Step::Reset("a"), Step::Delete("a"), Step::Import("a", settings, 5)] {
        let disk = whole.after_kill();
        remedy.run(&open(&disk).unwrap(), 0).await.unwrap();
        assert!(contents(&open(&disk.after_kill()).unwrap()) == model(&[steps[0].clone(), remedy]));
    }
    assert_eq!(offline::salvage(Arc::new(whole.clone())).unwrap(), [(name("a"), true)]);
    assert!(
        contents(&open(&whole.after_power_cut(0)).unwrap())
            == model(&[0, 1, 3].map(|step| steps[step].clone()))
    );
}

#[tokio::test]
async fn a_directory_without_a_whole_manifest_or_format_is_refused() {
    let whole = disk_after(&script(Kind::Cms)).await;
    for spoiled in [&["manifest-a", "manifest-b"][..], &["FORMAT"]] {
        let disk = whole.after_kill();
        spoiled.iter().for_each(|path| disk.spoil(path, |bytes| bytes[9] ^= 1));
        assert!(matches!(open(&disk), Err(OpenError::Damaged(reason)) if reason.contains(spoiled[0])));
    }
    whole.remove("FORMAT").unwrap();
    assert!(
        contents(&open(&whole.after_kill()).unwrap()) == model(&script(Kind::Cms)),
        "it was taken for a new directory"
    );
    ["manifest-a", "manifest-b"].iter().for_each(|path| whole.remove(path).unwrap());
    assert!(matches!(open(&whole), Err(OpenError::Damaged(_))));
}
