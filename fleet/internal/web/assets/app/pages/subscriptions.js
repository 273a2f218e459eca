import {all, del, post, withQuery} from '../lib/api.js';
import {ask, confirm} from '../lib/dialog.js';
import {ofOEM, owners, select} from '../lib/fields.js';
import {named, touched} from '../lib/format.js';
import {grid} from '../lib/grid.js';
import {button, section} from '../lib/parts.js';
import {may} from '../lib/session.js';

async function add(service) {
  const [oems, businessUsers] = await Promise.all([owners('oem'), all('/business-users', {sort: 'name'})]);
  if (!oems.length) throw new Error('No OEM is a partner yet.');
  const subscribe = (values, dryRun) => post(withQuery('/subscriptions', {dryRun}), {serviceId: service.id, ...values}).then(touched);
  ask({
    title: `Subscribe to ${service.name}`,
    fields: [
      select('oemId', 'OEM', named(oems)),
      ofOEM('businessUserId', 'Business user', businessUsers, {none: 'All', hint: 'For one business user, it is installed in stages.'}),
    ],
    submit: 'Subscribe',
    reach: async values => `${await subscribe(values, true)} will get the service now, and later claims as they come.`,
    run: async values => `Given to ${await subscribe(values)}`,
  });
}

const end = s => confirm(`End the subscription of ${s.businessUser ?? s.oem}`, 'End it', () => del(`/subscriptions/${s.id}`), 'Ended',
  () => 'This touches no unit. Claims that have the service keep it, and later ones do not get it.');

export const subscriptions = service => [
  section('Subscriptions', 'Each gives the service to all claims of an OEM or a business user, later ones too.',
    may.provider && button('Add subscription', () => add(service))),
  grid({
    path: '/subscriptions', fixed: {serviceId: service.id}, search: null, nothing: 'There is no subscription.',
    columns: [{label: 'OEM', cell: s => s.oem}, {label: 'Business user', cell: s => s.businessUser ?? 'All'}],
    actions: may.provider && (s => button('End', () => end(s), 'quiet danger')),
  }),
];
