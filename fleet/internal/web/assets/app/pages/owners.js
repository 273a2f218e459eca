import {all, post, put} from '../lib/api.js';
import {ask} from '../lib/dialog.js';
import {h} from '../lib/dom.js';
import {check, input, select} from '../lib/fields.js';
import {badge, choices, nameOf, ownerKinds} from '../lib/format.js';
import {grid} from '../lib/grid.js';
import {button, heading} from '../lib/parts.js';
import {admin, may, me} from '../lib/session.js';

// ownerColumn says whose each row is, unless all are the user's own.
export async function ownerColumn(kind) {
  if (me.ownerKind === kind) return null;
  const list = await all('/owners');
  return {label: ownerKinds[kind][0], cell: row => nameOf(list, row[`${kind}Id`])};
}

const add = () => ask({
  title: 'Add an owner',
  fields: [
    input('name', 'Name', {required: true, hint: 'Letters, digits and . _ - only. An OEM’s name is a part of its devices’ URL.'}),
    select('kind', 'Kind', choices(ownerKinds)),
  ],
  submit: 'Add',
  run: values => post('/owners', values).then(owner => `${owner.name} is added`),
});

const enrolment = oem => ask({
  title: `Enrolment at ${oem.name}`,
  fields: check('takesRequests', 'Devices with no provisioning token may ask for approval', oem.takesRequests, 'They wait under Units.'),
  submit: 'Save',
  run: values => put(`/owners/${oem.id}/requests`, values).then(() => 'Saved'),
});

export const owners = () => [
  heading({
    title: 'Owners', about: 'A service provider publishes services and runs campaigns. An OEM owns units.',
    actions: admin && button('Add owner', add, 'primary'),
  }),
  grid({
    path: '/owners',
    nothing: 'There is no owner yet. Add a service provider and an OEM, even if you are both.',
    columns: [
      {label: 'Owner', sort: 'name', cell: o => o.name},
      {label: 'Kind', sort: 'kind', cell: o => badge(ownerKinds, o.kind)},
      {label: 'Devices’ URL', cell: o => o.kind === 'oem' && h('code', null, `${location.origin}/${o.name}`)},
      {label: 'Enrolment', cell: o => o.kind === 'oem' && (o.takesRequests ? 'By token or approval' : 'By token')},
    ],
    actions: may.oem && (o => o.kind === 'oem' && button('Enrolment', () => enrolment(o), 'quiet')),
  }),
];
