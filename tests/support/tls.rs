//! Certificates from a throwaway authority.
#![allow(dead_code)]

use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// A certificate for loopback and its key, as PEM.
    pub fn issue(&self) -> [String; 2] {
        let (key, params) =
            (KeyPair::generate().unwrap(), CertificateParams::new(["127.0.0.1".into()]).unwrap());
        [params.signed_by(&key, &self.0).unwrap().pem(), key.serialize_pem()]
    }

    /// Writes `NAME.crt`, `NAME.key`, and the authority as `NAME.ca`.
    pub fn write(&self, dir: &Path, name: &str) {
        let [certificate, key] = self.issue();
        for (extension, pem) in [("crt", certificate), ("key", key), ("ca", self.pem())] {
            std::fs::write(dir.join(format!("{name}.{extension}")), pem).unwrap();
        }
    }
}
