//! A tenant's record through power cuts and damage.

use super::*;
use crate::engine::tenants;
use crate::resource::{Quota, Quotas, Role};
use crate::storage::simulated::Fault;

/// Makes two tokens, with a checkpoint between them, and revokes the first. Each secret is noted once it is given.
async fn make_and_revoke(engine: &Node, secrets: &mut Vec<String>) -> Result<(), Error> {
    let quotas = vec![(Quota::Sketches, Some(1))];
    tenants::update(engine, &admin(engine), &name(""), quotas, None).await?;
    let first = tenants::create_token(engine, &proof(engine, ""), Role::Read, "first".into(), None).await?;
    secrets.push(first.secret);
    Step::Checkpoint.run(engine, 0).await?;
    secrets.push(
        tenants::create_token(engine, &proof(engine, ""), Role::Read, "second".into(), None).await?.secret,
    );
    tenants::revoke_token(engine, &proof(engine, ""), &first.info.id, None).await
}

fn working(engine: &Engine, secrets: &[String]) -> Vec<bool> {
    secrets.iter().map(|secret| engine.registry.tokens.authenticate(Some(secret)).is_ok()).collect()
}

#[tokio::test]
async fn what_was_acknowledged_of_tokens_and_quotas_outlasts_a_power_cut_at_any_step() {
    for at in 1.. {
        let (disk, mut secrets) = (SimulatedDisk::default(), Vec::new());
        let engine = open(&disk).unwrap();
        disk.set_fault(Some(Fault::Crash(at)));
        let is_done = make_and_revoke(&engine, &mut secrets).await.is_ok();
        let engine = open(&disk.after_power_cut(at)).unwrap();
        let quotas = tenants::describe(&engine, &proof(&engine, "")).unwrap().quotas;
        assert!(secrets.is_empty() || quotas == Quotas::default().with(Quota::Sketches, 1));
        match working(&engine, &secrets)[..] {
            [false, true] if is_done => return assert!(at > 5),
            [] | [true] | [_, true] if !is_done => {}
            ref found => panic!("{found:?} after a cut at {at}"),
        }
    }
}

#[tokio::test]
async fn no_damage_brings_a_revoked_token_back_even_after_a_salvage() {
    let (disk, mut secrets, mut damaged) = (SimulatedDisk::default(), Vec::new(), 0);
    let engine = open(&disk).unwrap();
    make_and_revoke(&engine, &mut secrets).await.unwrap();
    // Damage to the very last record could not be told from a write that was never acknowledged.
    run_all(&engine, &[create("s", small(Kind::Cms)), Step::Insert("s", 1)]).await;
    for (path, len) in disk.files() {
        for offset in (0..len.min(1_200)).step_by(11) {
            let disk = disk.after_kill();
            disk.spoil(&path, |bytes| bytes[offset] ^= 0x10);
            let Ok(engine) = open(&disk) else { continue };
            let is_damaged = tenants::describe(&engine, &proof(&engine, "")).unwrap().damage.is_some();
            assert_eq!(working(&engine, &secrets), [false, !is_damaged], "{path} at {offset}");
            if is_damaged {
                let salvaged = disk.after_kill();
                offline::salvage(Arc::new(salvaged.clone())).unwrap();
                assert_eq!(working(&open(&salvaged.after_kill()).unwrap(), &secrets), [false, false]);
                let created =
                    tenants::create(&engine, &admin(&engine), &name(""), Quotas::default(), None).await;
                assert_eq!(created.unwrap().damage, None);
                damaged += 1;
            }
        }
    }
    // Each record holds all of a tenant, so only damage to the latest one matters.
    assert!(damaged > 3);
}
