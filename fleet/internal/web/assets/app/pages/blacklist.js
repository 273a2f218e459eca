import {all, del, get, post} from '../lib/api.js';
import {ask, confirm} from '../lib/dialog.js';
import {input, ownerField, select} from '../lib/fields.js';
import {time, touched} from '../lib/format.js';
import {grid} from '../lib/grid.js';
import {button, heading, link} from '../lib/parts.js';
import {admin, may} from '../lib/session.js';

const having = ({serviceId, oemId}) => get('/instances/count', {serviceId, oemId}).then(touched);

async function add() {
  const services = await all('/services', {sort: 'name'});
  if (!services.length) throw new Error('No partner has a service yet.');
  ask({
    title: 'Put a service on the blacklist',
    fields: [
      select('serviceId', 'Service', services.map(s => [s.id, `${s.name}, by ${s.provider}`])), await ownerField('oem'),
      input('reason', 'Reason'),
    ],
    submit: 'Blacklist',
    danger: true,
    reach: async values => `${await having(values)} will get no more of its updates, not even critical ones. What is installed stays.`,
    run: values => post('/blacklist', values).then(() => 'It is on the blacklist'),
  });
}

const lift = b => confirm(`Allow ${b.service} again`, 'Allow', () => del(`/blacklist/${b.oemId}/${b.serviceId}`), 'It is off the blacklist',
  async () => `${await having(b)} will catch up with the released version.`);

export const blacklist = () => [
  heading({
    title: 'Blacklist', about: 'Services that are never installed or updated on an OEM’s units.',
    actions: may.oem && button('Add to blacklist', add, 'primary'),
  }),
  grid({
    path: '/blacklist',
    nothing: 'No service is on the blacklist.',
    columns: [
      {label: 'Service', sort: 'service', cell: b => link(`services/${b.serviceId}`, b.service)},
      admin && {label: 'OEM', sort: 'oem', cell: b => b.oem},
      {label: 'Reason', cell: b => b.reason},
      {label: 'Since', sort: 'created', cell: b => time(b.created)},
    ],
    actions: may.oem && (b => button('Allow again', () => lift(b), 'quiet')),
  }),
];
