import {apiURL, del, get, post, upload} from '../lib/api.js';
import {ask, confirm} from '../lib/dialog.js';
import {h} from '../lib/dom.js';
import {input, suggest} from '../lib/fields.js';
import {size, time} from '../lib/format.js';
import {grid} from '../lib/grid.js';
import {button, section} from '../lib/parts.js';
import {may} from '../lib/session.js';
import {rollback} from './updates.js';

const maxSignature = 4096;

const fileFields = props => [
  input('file', 'File', {type: 'file', ...props}),
  suggest('arch', 'CPU', ['armv6', 'armv7', 'arm64', 'amd64'], {placeholder: 'All', hint: 'A version can have one file for each CPU.'}),
  input('minisig', 'Signature', {type: 'file', accept: '.minisig', hint: 'The .minisig of the file, if your devices check signatures.'}),
];

async function send(version, {file, arch, minisig}, transfer) {
  if (minisig?.size > maxSignature) throw new Error('The signature is larger than 4 KiB, so it is not a .minisig file.');
  const url = apiURL(`/versions/${version.id}/artifacts/${encodeURIComponent(file.name)}`, {arch, signature: await minisig?.text()});
  await upload('PUT', url, file, 'application/octet-stream', transfer);
  return `${file.name} is uploaded`;
}

const add = service => ask({
  title: `Add a version of ${service.name}`,
  about: 'No unit gets it until you start an update.',
  fields: [
    input('label', 'Version', {required: true, placeholder: '1.4.0'}),
    fileFields({hint: 'With none, the package manager of the device finds the version by name.'}),
  ],
  submit: 'Add',
  async run(values, transfer) {
    if (!values.file && (values.minisig || values.arch)) throw new Error('A CPU or a signature needs a file.');
    const version = await post(`/services/${service.id}/versions`, {label: values.label});
    if (!values.file) return `Version ${version.label} is added`;
    return send(version, values, transfer).catch(async error => {
      await del(`/versions/${version.id}`).catch(() => {}); // or the latest version would lack its file
      throw error;
    });
  },
});

const addFile = version => ask({
  title: `Upload a file for ${version.label}`, about: 'It replaces any other for the same CPU.', fields: fileFields({required: true}),
  submit: 'Upload', run: (values, transfer) => send(version, values, transfer),
});

const remove = version => confirm(`Delete version ${version.label}`, 'Delete', () => del(`/versions/${version.id}`), 'Deleted',
  () => 'This touches no unit: no campaign has had this version.');

const artifact = a => h('div', null, a.filename,
  h('small', null, `${a.arch || 'All CPUs'} · ${size(a.size)} · ${a.signature ? 'signed' : 'not signed'} · `,
    h('code', {title: `SHA-256 ${a.sha256}`}, a.sha256.slice(0, 12))));

export function versions(service) {
  let latest;
  return [
    section('Versions', 'Once a campaign has a version, it can no longer change.',
      may.provider && button('Add version', () => add(service))),
    grid({
      path: `/services/${service.id}/versions`,
      search: null,
      nothing: 'There is no version yet.',
      before: async () => ({latest} = await get(`/services/${service.id}`)),
      columns: [
        {label: 'Version', sort: 'label', cell: v => [v.label, ' ', v.label === latest && h('span.badge.busy', null, 'Latest')]},
        {label: 'Files', cell: v => (v.artifacts.length ? v.artifacts.map(artifact) : h('span.muted', null, 'None: found by name'))},
        {label: 'Added', sort: 'created', cell: v => time(v.created)},
      ],
      actions: may.provider && (v => [
        !v.used && [button('Upload file', () => addFile(v), 'quiet'), button('Delete', () => remove(v), 'quiet danger')],
        v.label !== latest && button('Roll back to this', () => rollback(service, v), 'quiet danger'),
      ]),
    }),
  ];
}
